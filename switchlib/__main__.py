"""Let ``python -m switchlib`` stand for the ``switchlib`` command."""

from switchlib._toolbox.commands.cli import main

if __name__ == "__main__":
    main(prog_name="switchlib")
