"""Tokenize text into a folder that train.py takes as --data.

    python data.py --data c4 --tokenizer gpt2 --tokens 3.1e9 --out c4-gpt2

train.py prepares any source by itself, in the cache; this does it ahead of time. The work is in nanoquartet/corpus.
"""

from pathlib import Path

from nanoquartet import cli
from nanoquartet.corpus import Corpus, Tokenizer, Tokens, folder, load, load_tokenizer, windows
from nanoquartet.errors import UserError as DataError

__all__ = ["Corpus", "DataError", "Tokenizer", "Tokens", "load", "load_tokenizer", "windows"]


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--data", required=True, nargs="+", help=cli.DATA_HELP)
    add("--tokenizer", help=f"bytes (the default), {cli.TOKENIZER_HELP}")
    add("--out", required=True, type=Path, help="the folder for train.bin, val.bin and meta.json")
    add("--tokens", type=cli.number(float, 1), help="stop at this many training tokens, like 3e9 (default: all)")
    add("--column", help=cli.COLUMN_HELP)
    add("--encoding", help=cli.ENCODING_HELP)
    add("--special-tokens", action="store_true", help=cli.SPECIAL_HELP)
    args = parser.parse_args(argv)

    budget = int(args.tokens) if args.tokens else None
    options = dict(column=args.column, encoding=args.encoding, special_tokens=args.special_tokens)
    try:
        corpus = load(args.data, args.tokenizer, budget, out=args.out, **options)
    except KeyboardInterrupt:
        raise DataError("interrupted. Run the same command again to continue.") from None
    for note in corpus.notes:
        cli.show(note)
    sizes = f"{len(corpus.train):,} training and {len(corpus.val):,} validation tokens"
    cli.show(f"{args.out}: {sizes} ({corpus.tokenizer})")
    if folder.versions(args.out)[1:]:
        cli.show(f"note    {args.out / folder.EARLIER} keeps what earlier runs began with. Delete it once they end")


if __name__ == "__main__":
    main()
