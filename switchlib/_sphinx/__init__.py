"""The book's Sphinx extension."""

from switchlib._sphinx._extension import setup

__all__ = ["setup"]
