"""What `predict` and `diagnose` share."""

from nfvpermit.cli._questions.command import question_command

__all__ = ["question_command"]
