"""The kinds of term. Nothing outside `terms` imports one."""
