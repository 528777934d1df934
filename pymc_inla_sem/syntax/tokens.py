"""Cutting model text into tokens that remember where they stood."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pymc_inla_sem.errors import SemError
from pymc_inla_sem.runtime import limits

RELATIONS = frozenset({"=~", "~~", "~", ":=", "==", "<", ">", "<=", ">=", "<~", "|", "|~", "~*~"})

# What word processors and PDFs put in place of plain characters. One for one, so columns keep their place.
_LOOKALIKES = {
    "'": "‘’‚′",
    '"': "“”„″",
    "~": "˜∼～⁓",
    "-": "−–‐‑",
    "*": "∗×",
    " ": "\t\u00a0\u200b\u200c\u200d\u2060\ufeff",
}
_PLAIN = {ord(fancy): plain for plain, fancies in _LOOKALIKES.items() for fancy in fancies}
_NAME_TAIL = r"[\w.\u0300-\u036f\u0900-\u0dff\u0e00-\u0e7f]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<comment>[#!].*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>(?:[^\W\d]|\.){_NAME_TAIL}|`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>~\*~|=\ *~|~\ *~|<~|\|~|:=|==|<=|>=|\*\*|[-+*/^~<>|(),:;?])""",
    re.VERBOSE,
)
_HINTS = {
    "=": "'=' is not an operator. Write '=~' for a factor, '~' for a regression, "
    "':=' for a definition or '==' for a constraint.",
    "'": "This quote is never closed.",
    '"': "This quote is never closed.",
}
_SHOWN_WIDTH = 50


@dataclass(frozen=True)
class Place:
    """A position in the model text."""

    line: str
    line_number: int
    column: int

    def error(self, message: str) -> SemError:
        """An error that shows the line with this place marked."""
        first = max(0, self.column - _SHOWN_WIDTH)
        shown = self.line[first : self.column + _SHOWN_WIDTH].replace("\t", " ")
        marker = " " * (self.column - first) + "^"
        return SemError(f"{message}\nIn line {self.line_number}:\n    {shown}\n    {marker}")


@dataclass(frozen=True)
class Token:
    """A `name`, `number`, `text`, or a symbol, whose kind is the symbol itself."""

    kind: str
    text: str
    place: Place


def tokenize(syntax: str) -> list[list[Token]]:
    """The tokens of each statement, with comments dropped and continued lines joined."""
    if not isinstance(syntax, str):
        raise SemError(f"The model syntax must be one string, not a {type(syntax).__name__}.")
    limits.require_within(len(syntax), limits.SYNTAX_CHARACTERS, "characters of syntax")
    statements: list[list[Token]] = [[]]
    for number, line in enumerate(re.split("\r\n|[\n\r\u2028\u2029\x85]", syntax), start=1):
        tokens = list(_line_tokens(line, number))
        if tokens and statements[-1] and not _continues(statements[-1][-1], tokens):
            statements.append([])
        for token in tokens:
            if token.kind == ";":
                statements.append([])
            else:
                statements[-1].append(token)
    return [statement for statement in statements if statement]


def needs_backticks(name: str) -> bool:
    """Whether a column's name, written bare, would be read as anything but that name."""
    match = _TOKEN.fullmatch(name)
    return match is None or match.lastgroup != "name"


def _line_tokens(line: str, number: int) -> Iterator[Token]:
    plain, column = line.translate(_PLAIN), 0
    while column < len(plain):
        place, match = Place(line, number, column), _TOKEN.match(plain, column)
        if match is None:
            unknown = f"The character {line[column]!r} has no meaning in a model."
            raise place.error(_HINTS.get(plain[column], unknown))
        kind, text, column = str(match.lastgroup), match.group(), match.end()
        if kind == "symbol":
            symbol = text.replace(" ", "").replace("**", "^")
            yield Token(symbol, symbol, place)
        elif kind not in ("space", "comment"):
            yield Token(kind, text[1:-1] if text[0] in "`'\"" else text, place)


def _continues(previous: Token, line: list[Token]) -> bool:
    """Whether a line goes on with the statement that ended in `previous`."""
    if previous.kind in RELATIONS or previous.kind in ("+", "-", "*", "/", "^", ",", "(", "?"):
        return True
    if line[0].kind in ("+", "-"):
        kinds = [token.kind for token in line] + [";"]
        return RELATIONS.isdisjoint(kinds[: kinds.index(";")])
    return line[0].kind in RELATIONS or line[0].kind in ("*", "/", "^", ",", ")")


class Cursor:
    """Steps through the tokens of one statement."""

    def __init__(self, tokens: list[Token]) -> None:
        last = tokens[-1].place
        after = Place(last.line, last.line_number, last.column + len(tokens[-1].text))
        self._tokens = [*tokens, Token("end", "", after)]
        self.position = 0

    @property
    def next(self) -> Token:
        return self._tokens[self.position]

    def take(self) -> Token:
        token = self.next
        self.position += token.kind != "end"
        return token

    def skip(self, kind: str) -> bool:
        """Take the next token if it is of this kind."""
        found = self.next.kind == kind
        self.position += found
        return found

    def expect(self, kind: str, wanted: str) -> Token:
        if self.next.kind != kind:
            raise self.unexpected(wanted)
        return self.take()

    def unexpected(self, wanted: str) -> SemError:
        found = "the statement ends" if self.next.kind == "end" else f"found {self.next.text!r}"
        return self.next.place.error(f"Expected {wanted}, but {found}.")

    def text_since(self, position: int) -> str:
        return "".join(token.text for token in self._tokens[position : self.position])
