"""`python -m chunkwise` is the `chunkwise` command."""

from chunkwise._commands import chunkwise

if __name__ == "__main__":
    chunkwise()
