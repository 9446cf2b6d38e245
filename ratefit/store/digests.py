"""Compute and check the digests by which a stored file is known to be unchanged."""

import hashlib
from collections.abc import Iterable


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def has_digest(chunks: Iterable[bytes], digest: str) -> bool:
    """Return whether content has this SHA-256 digest, either as it is or with its CRLF line ends changed to LF.

    Version control may convert line ends. No chunk may end between the CR and the LF of a line end.
    """
    original_hash = hashlib.sha256()
    converted_hash = hashlib.sha256()
    for chunk in chunks:
        original_hash.update(chunk)
        converted_hash.update(chunk.replace(b"\r\n", b"\n"))
    return digest in (original_hash.hexdigest(), converted_hash.hexdigest())
