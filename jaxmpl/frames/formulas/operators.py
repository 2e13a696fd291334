"""Catching operators that were meant as arithmetic, as in `age**2` or `weight / 10`.

Outside `I()`, an operator combines terms. Where it would silently drop or rescale one, arithmetic was surely meant,
so the formula is refused with the spelling to use. Each side of an operator is a list of terms.
"""

from formulaic.parser.types import ASTNode, Factor, Term, Token

from jaxmpl.frames.formulas.backticks import with_backticks
from jaxmpl.runtime.errors import DataError

# A power of terms may multiply out to so many products, before the repeats are removed.
_MOST_PRODUCTS = 100_000

_PYTHON_SYMBOLS = {":": "*", "^": "**"}


def checked_terms(node: ASTNode | Token, quoted_names: dict[str, str]) -> list[Term]:
    """Return the terms of a part of formulaic's tree. Raise `DataError` for an operator in it that is misused.

    `quoted_names` is from `without_backticks`, so that a message can use the user's names.
    """
    # A sum nests to the left, and may have thousands of terms, so it is unrolled and not walked by recursion.
    sums = []
    while isinstance(node, ASTNode) and node.operator.symbol == "+" and len(node.args) == 2:
        sums.append(node)
        node = node.args[0]
    if isinstance(node, ASTNode):
        _check_operator(node, [checked_terms(argument, quoted_names) for argument in node.args], quoted_names)
    terms = list(node.to_terms(context={}))

    previous = terms
    for addition in reversed(sums):
        added = checked_terms(addition.args[1], quoted_names)
        _check_operator(addition, [previous, added], quoted_names)
        terms += added
        previous = added
    return list(dict.fromkeys(terms))


def _check_operator(node: ASTNode, sides: list[list[Term]], quoted_names: dict[str, str]) -> None:
    fault = _fault_of(node.operator.symbol, sides)
    if fault is not None:
        arithmetic = with_backticks(_as_python(node), quoted_names)
        raise DataError(f"In a formula, {arithmetic} {fault}. For the arithmetic, write I({arithmetic}).")


def is_literal(factor: Factor) -> bool:
    """Return whether the factor is a constant, as the intercept's 1 is."""
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _literals_in(terms: list[Term]) -> list[str]:
    return [factor.expr for term in terms for factor in term.factors if is_literal(factor)]


def _fault_of(symbol: str, sides: list[list[Term]]) -> str | None:
    """Return what is wrong with one use of an operator, in words that follow it in a message; or `None`."""
    if symbol in ("**", "^"):
        return _fault_of_power(base=sides[0], exponent=sides[1])
    if symbol in ("+", "-"):
        return _fault_of_sum(symbol, sides)
    return _fault_of_product(sides)


def _fault_of_power(base: list[Term], exponent: list[Term]) -> str | None:
    """A power gives the interactions among several terms, up to a whole order."""
    literals = _literals_in(exponent)
    power = ""
    if len(exponent) == 1 and len(literals) == 1:
        power = literals[0]

    is_interaction = power.isdigit() and not _literals_in(base) and len(base) >= 2 and int(power) != 0
    if not is_interaction:
        if power == "1":
            return None
        return "is not a power, but the interactions among terms"

    if len(base) ** min(int(power), 20) > _MOST_PRODUCTS:
        raise DataError(f"The formula asks for too many interactions: {len(base)} terms to the power {power}.")
    factors = {factor for term in base for factor in term.factors}
    has_every_interaction = len(base) == 2 ** len(factors) - 1
    if int(power) > 1 and has_every_interaction:
        return "adds no term"
    return None


def _fault_of_sum(symbol: str, sides: list[list[Term]]) -> str | None:
    """A sum adds terms, and a difference removes terms that are there. The only number in either is the intercept."""
    if any(literal != "1" for side in sides for literal in _literals_in(side)):
        return "does not add or subtract a number"
    if symbol == "-":
        # A minus sign may have nothing before it.
        present = sides[0] if len(sides) == 2 else []
        removed = sides[-1]
        if any(term.degree and term not in present for term in removed):
            return "does not subtract, but removes a term that is not there"
    return None


def _fault_of_product(sides: list[list[Term]]) -> str | None:
    """The other operators form interactions, which need different factors on their two sides."""
    if any(_literals_in(side) for side in sides):
        return "does not multiply or divide by a number"
    if not sides:
        return None
    left, right = sides
    if _is_one_term_found_in(left, right) or _is_one_term_found_in(right, left):
        return "adds nothing, since a term's interaction with itself is itself"
    return None


def _is_one_term_found_in(side: list[Term], other_side: list[Term]) -> bool:
    """Return whether a side is a single term, and shares a factor with some term of the other side."""
    if len(side) != 1:
        return False
    return any(factor in term.factors for factor in side[0].factors for term in other_side)


def _as_python(node: ASTNode) -> str:
    """Return the arithmetic that a misused operator was likely meant for, as Python."""
    symbol = _PYTHON_SYMBOLS.get(node.operator.symbol, node.operator.symbol)
    arguments = list(node.args)
    if symbol in ("+", "-") and len(arguments) == 2:
        # A sum's earlier terms are not part of the mistake.
        arguments[0] = _last_summand(arguments[0])

    operands = []
    for argument in arguments:
        if isinstance(argument, ASTNode):
            operands.append(f"({_as_python(argument)})")
        else:
            operands.append(argument.token)

    if symbol == "*" and operands[0] == operands[-1]:
        return f"{operands[0]}**2"
    if len(operands) == 1:
        return symbol + operands[0]
    if symbol == "**":
        return symbol.join(operands)
    return f" {symbol} ".join(operands)


def _last_summand(node: ASTNode | Token) -> ASTNode | Token:
    while isinstance(node, ASTNode) and node.operator.symbol == "+":
        node = list(node.args)[-1]
    return node
