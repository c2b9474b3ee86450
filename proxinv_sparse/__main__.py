"""``python -m proxinv_sparse`` is the ``proxinv`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
