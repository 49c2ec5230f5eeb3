"""What each release promised. README.md has the rule."""

from pathlib import Path

RELEASE = Path(__file__).parent / "v0.1.0"
