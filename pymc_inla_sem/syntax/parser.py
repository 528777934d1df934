"""The grammar of lavaan's model syntax.

statement  = header | formula | definition | constraint
header     = ("group" | "level") ":" label
formula    = left {"+" left} ("=~" | "~" | "~~" | "|") term {"+" term}
left       = ["efa" "(" label ")" "*"] name
term       = {modifier ("*" | "?")} (name {":" name} | "1" | "0")
definition = name ":=" expression
constraint = expression ("==" | "<" | ">") expression
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from pymc_inla_sem.errors import SemError
from pymc_inla_sem.runtime import limits
from pymc_inla_sem.syntax.expressions import Expression, check_arithmetic, parse_expression, parse_quotient
from pymc_inla_sem.syntax.statements import (
    Constraint,
    Definition,
    Formula,
    Modifier,
    Statements,
    read_modifier,
    refuse_unsupported,
)
from pymc_inla_sem.syntax.tokens import RELATIONS, Cursor, Token, tokenize

DELTA_ADVICE = (
    "Ordinal variables are fitted in the theta parameterization, with residual variances of 1. In one group, "
    "parameter_estimates(fit, standardized='all') gives the values that users of the delta form report."
)
_REFUSED_OPERATORS = {
    "~*~": f"Scale factors ('~*~') of ordinal variables are not supported. {DELTA_ADVICE} To let a variable's "
    "scale differ between groups or occasions, free its residual variance, as in 'y ~~ c(1, NA)*y'.",
    "<~": "Composites ('<~') are not supported. Regress a phantom factor (f =~ 0) on the variables instead.",
    "|~": "Instruments ('|~') are not supported. Write the first-stage regression instead.",
}


def parse(syntax: str) -> Statements:
    """The statements of a model, or a `SemError` that marks the first mistake."""
    formulas: list[Formula] = []
    definitions, constraints = [], []
    block: dict[str, str] = {}
    for tokens in tokenize(syntax):
        tokens = _take_headers(tokens, block)
        if not tokens:
            continue
        relation = _relation(tokens)
        if relation == ":=":
            definitions.append(_definition(Cursor(tokens)))
        elif relation in ("=~", "~", "~~", "|"):
            for formula in _formulas(Cursor(tokens)):
                formulas.append(replace(formula, group=block.get("group"), level=block.get("level")))
                limits.require_within(len(formulas), limits.TABLE_ROWS, "terms, or more")
        else:
            constraints.append(_constraint(Cursor(tokens)))
    if not formulas:
        raise SemError("The model syntax holds no formula. Write at least one, such as 'f =~ x1 + x2 + x3'.")
    return Statements(tuple(formulas), tuple(definitions), tuple(constraints))


def _take_headers(tokens: list[Token], block: dict[str, str]) -> list[Token]:
    """Note any leading `group:` or `level:` in `block`, and return the tokens after them."""
    while len(tokens) > 1 and tokens[1].kind == ":" and tokens[0].text.lower() in ("group", "level"):
        rest = tokens[2:]
        if not rest:
            raise tokens[1].place.error(f"Name the {tokens[0].text} after the colon, as in 'level: 1'.")
        whole_line = not any(token.kind in RELATIONS or token.kind == ":" for token in rest)
        label = rest if whole_line else rest[:1]
        first, last = label[0], label[-1]
        written = first.place.line[first.place.column : last.place.column + len(last.text)]
        block[tokens[0].text.lower()] = written if len(label) > 1 else first.text
        tokens = rest[len(label) :]
    return tokens


def _relation(tokens: list[Token]) -> str:
    relations = [token for token in tokens if token.kind in RELATIONS]
    if not relations:
        raise tokens[0].place.error(
            "This statement has no operator such as '=~', '~' or '~~'. "
            "If it continues the line before, join them with '+'."
        )
    if relations[0].kind in _REFUSED_OPERATORS:
        raise relations[0].place.error(_REFUSED_OPERATORS[relations[0].kind])
    if len(relations) > 1:
        raise relations[1].place.error(
            "This is a second operator in one statement. Give each statement its own line, "
            "and check for a stray '+' at the end of the line before."
        )
    return relations[0].kind


def _arithmetic(cursor: Cursor) -> Expression:
    expression = parse_expression(cursor)
    check_arithmetic(expression)
    return expression


def _definition(cursor: Cursor) -> Definition:
    name = cursor.expect("name", "the name of the new parameter")
    cursor.expect(":=", "':='")
    first = cursor.position
    expression = _arithmetic(cursor)
    cursor.expect("end", "an arithmetic operator")
    return Definition(name.text, expression, cursor.text_since(first), name.place)


def _constraint(cursor: Cursor) -> Constraint:
    left = _arithmetic(cursor)
    if cursor.next.kind not in RELATIONS:
        raise cursor.unexpected("'==', '<' or '>'")
    relation = cursor.take()
    right = _arithmetic(cursor)
    cursor.expect("end", "an arithmetic operator")
    return Constraint(left, relation.kind, right, cursor.text_since(0), relation.place)


def _formulas(cursor: Cursor) -> Iterator[Formula]:
    left = [_left_name(cursor)]
    while cursor.skip("+"):
        left.append(_left_name(cursor))
    if cursor.next.kind not in RELATIONS:
        raise cursor.unexpected("'+' or an operator (modifiers belong on the right-hand side)")
    op = cursor.take().kind
    terms = [_term(cursor)]
    while cursor.skip("+"):
        terms.append(_term(cursor))
    cursor.expect("end", "'+' between terms")
    for lhs, block in left:
        if block and op != "=~":
            refuse_unsupported(replace(lhs, kind="call", value="efa"))
        for target, modifiers in terms:
            yield _formula(lhs, op, target, (*modifiers, (Modifier(efa=block),)) if block else modifiers)


def _left_name(cursor: Cursor) -> tuple[Expression, str]:
    """A variable, and the exploratory block that it is in, if any."""
    name, block = parse_quotient(cursor), ""
    if (name.kind, name.value) == ("call", "efa") and cursor.skip("*"):
        if len(name.arguments) != 1 or name.arguments[0].kind not in ("text", "name") or not name.arguments[0].value:
            raise name.place.error('efa() takes the name of its block, as in efa("e")*f1.')
        name, block = parse_quotient(cursor), name.arguments[0].value
    name = _variable(cursor, name)
    refuse_unsupported(name)
    if name.kind != "name":
        raise name.place.error("Expected the name of a variable. Modifiers belong on the right-hand side.")
    return name, block


def _term(cursor: Cursor) -> tuple[Expression, tuple[tuple[Modifier, ...], ...]]:
    modifiers = []
    piece = parse_quotient(cursor)
    while cursor.next.kind in ("*", "?"):
        modifiers.append(read_modifier(piece, "start" if cursor.take().kind == "?" else None))
        piece = parse_quotient(cursor)
    return _variable(cursor, piece), tuple(modifiers)


def _variable(cursor: Cursor, first: Expression) -> Expression:
    """Extend a name to a product term such as `x:z`."""
    names = [first.value]
    while first.kind == "name" and cursor.skip(":"):
        names.append(cursor.expect("name", "a variable after ':'").text)
    return replace(first, value=":".join(names)) if len(names) > 1 else first


def _formula(lhs: Expression, op: str, target: Expression, modifiers: tuple[tuple[Modifier, ...], ...]) -> Formula:
    formula = Formula(lhs.value, op, target.value, modifiers, lhs.place, target.place)
    if op == "|":
        if target.kind != "name" or not re.fullmatch("t[1-9][0-9]{0,5}", target.value):
            raise target.place.error("The thresholds of an ordinal variable are t1, t2 and so on, as in 'y | 0.5*t1'.")
        return formula
    if target.kind == "name":
        if op != "~~" and target.value == lhs.value:
            fault = "is listed among its own indicators" if op == "=~" else "is regressed on itself"
            raise target.place.error(f"{lhs.value!r} {fault}. Remove this term.")
        return formula
    number = target.value if target.kind == "number" else None
    if op == "~" and number == 1:
        return replace(formula, op="~1", rhs="")
    if op != "~~" and number == 0 and not modifiers:
        zero = replace(formula, modifiers=((Modifier(value=0.0),),))
        return replace(zero, op="~1", rhs="") if op == "~" else replace(zero, rhs=lhs.value)
    raise target.place.error("Expected a variable here. A modifier stands before its variable, as in 0.5*x2.")
