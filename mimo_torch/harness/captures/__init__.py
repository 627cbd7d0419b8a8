"""``mimo-estimate`` and ``mimo-example``."""
