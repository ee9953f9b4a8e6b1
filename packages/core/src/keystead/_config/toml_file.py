"""The configuration file as TOML, with advice on the usual mistakes."""

import os
import re

from keystead._config.places import Places
from keystead._config.tables import Table
from keystead._model.errors import ConfigError, quote
from keystead._model.text import read_text

_ADVICE = (
    ("[\u2018\u2019\u201c\u201d]", "replace its curly quotes by straight ones"),
    (r"^\[[^\"']*/", 'put a name with a slash in quotes, as in [slots."a/b"]'),
    (r"^[\w.-]+ *= *(True|False|TRUE|FALSE)$", "write true or false in lower case"),
    (r"^[\w.-]+ *= *[A-Za-z/~.]", "put text in quotes"),
    (r"^[\w.-]+ *= *0[0-9]", "put it in quotes, or leave out the leading zero"),
    ("", "mend it to be TOML"),
)
_LONG_KEY = r"""(?m)(?:^\[*+|[{,]) *+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+') *+\. *+){16}"""
_ODD_SPACE = r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)|[^\S\n ]"""


def parse(places: Places) -> Table:
    file = places.config
    text = read_text(file) if places.config_was_named or os.path.lexists(file) else ""
    # Editors and web pages leave no-break spaces around names and values.
    text = "\n".join(line.strip() for line in text.split("\n"))
    if all(line[:1] in ("", "#") for line in text.split("\n")):  # as `keystead init` writes it
        return Table({}, file, text)
    import tomllib

    text = re.sub(_ODD_SPACE, lambda found: found[1] or " ", text)
    too_deep = ConfigError(f"{quote(file)} nests too deeply; no setting needs that")
    # tomllib takes quadratic time and memory for the parts of a key.
    if re.search(_LONG_KEY, text):
        raise too_deep
    try:
        return Table(tomllib.loads(text), file, text)
    except ValueError as error:
        found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        problem = found[1] if found else "a number is too long"
        lines = text.split("\n")
        line = int(found[2]) if found and found[2] else len(text.rstrip().split("\n"))
        advice = next(advice for sign, advice in _ADVICE if re.search(sign, lines[line - 1]))
        raise ConfigError(f"{quote(file)}, line {line}: {quote(problem)[1:-1]}; {advice}") from None
    except RecursionError:
        raise too_deep from None
