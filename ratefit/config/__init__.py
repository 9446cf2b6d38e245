"""From YAML text, or a mapping, to a frozen and validated specification."""
