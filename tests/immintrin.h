// Stands in for the compiler's header, so that the AVX-512 forms of mxfp4.cpp run on any CPU: SIMDe's plain C.
#pragma push_macro("__AVX512VNNI__")
#undef __AVX512VNNI__
#undef __AVX512BW__
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512/add.h>
#include <simde/x86/avx512/broadcast.h>
#include <simde/x86/avx512/dpbusd.h>
#include <simde/x86/avx512/madd.h>
#include <simde/x86/avx512/maddubs.h>
#include <simde/x86/avx512/set1.h>
#include <simde/x86/avx512/shuffle.h>
#pragma pop_macro("__AVX512VNNI__")

#undef _mm512_madd_epi16  // older releases of SIMDe give this name the wrong arguments
#define _mm512_madd_epi16 simde_mm512_madd_epi16

#ifndef _mm512_cvtepu16_epi32  // older releases of SIMDe lack it
static inline __m512i _mm512_cvtepu16_epi32(__m256i halves) {
  uint16_t narrow[16];
  uint32_t wide[16];
  __m512i result;
  memcpy(narrow, &halves, sizeof narrow);
  for (int i = 0; i < 16; i++) wide[i] = narrow[i];
  memcpy(&result, wide, sizeof wide);
  return result;
}
#endif
