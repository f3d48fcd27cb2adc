"""The one reader behind every command: numbers from files as people have them. `Archive` is the way in."""

from torchlmk.problems.files.archive import Archive, FilePath, blaming

__all__ = ["Archive", "FilePath", "blaming"]
