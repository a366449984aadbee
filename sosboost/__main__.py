"""`python -m sosboost` is the `sosboost` command."""

from sosboost.cli import main

if __name__ == "__main__":
    main(prog_name="sosboost")
