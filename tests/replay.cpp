// Runs one kernel of mxfp4.cpp in a process of its own: under a sanitizer, or on an emulated CPU.
// stdin holds each argument as a size and a value; a size above 0 is a buffer, whose bytes follow. stdout gets the
// buffers back. Each buffer is allocated at its exact size, so that a sanitizer sees any overrun.
#include <cstdio>
#include <cstdlib>
#include <tuple>

#include "../nanoquartet/mxfp4.cpp"

static std::vector<std::vector<u8>> buffers;

template <class T> T argument() {
  i64 header[2];
  if (fread(header, 8, 2, stdin) != 2) abort();
  if (header[0] == 0) return load<T>(&header[1]);
  u8* buffer = buffers.emplace_back(header[0]).data();
  if (fread(buffer, header[0], 1, stdin) != 1) abort();
  return load<T>(&buffer);
}

template <class... T> void call(void (*kernel)(T...)) { std::apply(kernel, std::tuple<T...>{argument<T>()...}); }

int main(int, char** argv) {
  if (!strcmp(argv[1], "quantize")) call(quantize);
  if (!strcmp(argv[1], "gemm")) call(gemm);
  if (!strcmp(argv[1], "rotate")) call(rotate);
  if (!strcmp(argv[1], "pack")) call(pack);
  for (auto& buffer : buffers) fwrite(buffer.data(), 1, buffer.size(), stdout);
}
