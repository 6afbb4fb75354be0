"""`python -m seisbatch`, which is how launchers start each rank."""

from seisbatch.cli.main import main

if __name__ == "__main__":
    main()
