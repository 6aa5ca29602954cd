"""`python -m rtident`."""

from rtident.cli.app import main

main()
