"""Binary formats, each through its established library."""
