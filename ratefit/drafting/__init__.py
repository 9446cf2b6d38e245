"""From an untidied book to a first config: what each column is, judged by its values and its name."""
