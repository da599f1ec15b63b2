"""`python -m rankmesh`."""

from rankmesh.cli import main

if __name__ == "__main__":
    main()
