"""Settings and strategies that the property tests share. RATEFIT_FUZZ=N runs N new examples of each."""

import contextlib
import functools
import os
import tempfile

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

_FUZZ_EXAMPLES = int(os.environ.get("RATEFIT_FUZZ", 0))


def examples(default_count):
    """Return settings that run the same few examples every time, unless RATEFIT_FUZZ asks for new ones."""
    options = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
    return settings(max_examples=_FUZZ_EXAMPLES or default_count, derandomize=not _FUZZ_EXAMPLES, **options)


def in_new_directory(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            test(*arguments, **keywords)

    return run


@st.composite
def mutations(draw, original, splices):
    """Draw the original bytes with a few stretches cut, repeated or replaced."""
    content = original
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = start + draw(st.sampled_from([0, 0, 1, 1, 2, 5, 20, len(content)]))
        replacements = st.sampled_from([b"", content[start:end] * 2, *splices]) | st.binary(max_size=3)
        content = content[:start] + draw(replacements) + content[end:]
    return content


def value_paths(tree, prefix=()):
    """Return the path to every value of a JSON-like tree, as a tuple of keys and indices."""
    if not isinstance(tree, dict | list):
        return []
    entries = tree.items() if isinstance(tree, dict) else enumerate(tree)
    paths = []
    for key, value in entries:
        path = (*prefix, key)
        paths += [path, *value_paths(value, path)]
    return paths


def set_at_path(tree, path, value):
    *parent_keys, last_key = path
    for key in parent_keys:
        tree = tree[key]
    tree[last_key] = value
