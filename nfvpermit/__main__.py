"""Lets `python -m nfvpermit` stand for the `nfvpermit` command."""

from nfvpermit.cli.app import main

if __name__ == "__main__":
    main()
