"""Arguments, progress and messages. No arithmetic."""
