"""Which settings are secrets, and text without them.

A process remembers each secret and each variable's value that its settings have held, so that no
message need know where its words came from.
"""

import re
from typing import Any

MASK = "***"
UNMISTAKABLE = 8
"""A shorter value may be a common word. It is recognised only after its setting's name."""

_SECRET_NAME = re.compile(
    r"((?<!(pad|eos|bos|unk|sep|cls)_)(?<!mask_)token|secret|password|passwd|passphrase"
    r"|credentials?|(?<![a-z])auth|authorization|(api|access|secret|private|account)[_-]?key)$",
    re.IGNORECASE,
)
_URL_LOGIN = re.compile(r"://([^/@\s]+)@")
_URL_PARAMETER = re.compile(r"[?&]([\w-]+)=([^&\s]+)")

_secrets: dict[str, str] = {}
_variables: dict[str, str] = {}


def is_secret(name: str) -> bool:
    """Of a variable, or of a dotted setting or the section that holds it."""
    return any(_SECRET_NAME.search(word) for word in name.split("."))


def public_value(key: str, value: Any) -> Any:
    """A setting's value without a secret that was typed in, which is remembered."""
    if type(value) is int and key.lower().endswith("password"):  # `ntoken` is a size
        return MASK
    if not isinstance(value, str) or not value:
        return value
    if is_secret(key):
        found = [value]
    else:
        found = _URL_LOGIN.findall(value)
        found += [each for name, each in _URL_PARAMETER.findall(value) if is_secret(name)]
    found = [each for each in found if "${oc.env:" not in each]
    public = value
    for secret in found:
        public = public.replace(secret, MASK)
        if len(secret) >= UNMISTAKABLE:
            _secrets[secret] = MASK
    if found:
        _secrets.update(_spellings(key, value, public))
    return public


def remember_variable(key: str, value: str, reference: str) -> None:
    _variables.update(_spellings(key, value, reference))


def without_secrets(text: str) -> str:
    return _replaced(text, _secrets)


def masked(text: str) -> str:
    """Without secrets, and with references in place of the variables' values."""
    return _replaced(text, _secrets | _variables)


def _spellings(key: str, value: str, shown: str) -> dict[str, str]:
    if len(value) >= UNMISTAKABLE:
        return {value: shown}
    name = key.rpartition(".")[2]
    return {f"{name}={q}{value}{q}": f"{name}={q}{shown}{q}" for q in ("", "'", '"') if value}


def _replaced(text: str, shown: dict[str, str]) -> str:
    if not shown:
        return text
    patterns = [
        re.escape(each) + (r"(?!\w)" if "=" in each else "")  # name=a is not in name=adam
        for each in sorted(shown, key=len, reverse=True)
    ]
    return re.sub("|".join(patterns), lambda match: shown[match[0]], text)
