"""Flags as people type them."""

from pathlib import Path

import pytest

from quartet import train


@pytest.mark.parametrize(
    "typed, meant",
    [
        ("--n_layer=3 --N_EMBD 64", "--n-layer 3 --n-embd 64"),
        ("--steps 1e3", "--steps 1000"),
        ("--steps 2.5k --seed 1_000", "--steps 2500 --seed 1000"),
        ("--seed 9007199254740993", f"--seed {2**53 + 1}"),
        ("--preset 30m", "--preset 30M"),
        ("--preset 1.6b", "--preset 1.6B"),
        ("--fwd QuEST_RMS --bwd SR --backend CPU", "--fwd quest-rms --bwd sr --backend cpu"),
        ("--compile=True --wandb_log=False", "--compile --no-wandb"),
        ("--max_iters=9 --block_size=64 --learning_rate=1e-3", "--steps 9 --seq-len 64 --lr 0.001"),
        ("--out_dir=~/my_Run", f"--out {Path.home() / 'my_Run'}"),
    ],
)
def test_another_spelling_gives_the_same_settings(typed, meant):
    assert train.read_settings(typed.split()) == train.read_settings(meant.split()) != train.read_settings([])


def test_values_keep_their_spelling():
    assert train.read_settings(["--column=My_Text", "--seed=9007199254740993"]).column == "My_Text"
    assert train.read_settings(["--seed=9007199254740993"]).seed == 2**53 + 1


@pytest.mark.parametrize(
    "typed, cause",
    [
        ("--steps 1.5", "1.5 is not a whole number"),
        ("--steps 1,000", "'1,000' is not a number like"),
        ("--steps 1e999999", "too large"),
        ("--steps nan", "not a whole number"),
        ("--lr inf", "not a finite number"),
        ("--preset 31m", "invalid choice: '31m'"),
        ("--compile=maybe", "--compile"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(typed, cause, refusal):
    assert cause in refusal(train.main, typed.split())
