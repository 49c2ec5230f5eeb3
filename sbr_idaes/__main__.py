"""`python -m sbr_idaes` is the same as `sbr-idaes`."""

from sbr_idaes.cli import main

if __name__ == "__main__":
    main(prog_name="sbr-idaes")
