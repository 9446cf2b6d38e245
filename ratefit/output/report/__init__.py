"""The self-contained HTML report, and the plots that it shares with `diagnose`."""
