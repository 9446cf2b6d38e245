"""Parse a formula of an exported rate table back into the coefficients of a polynomial. Nothing is ever executed."""

import ast
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array

_Polynomial = dict[tuple[int, ...], float]  # the coefficient of each combination of powers
_MAX_POWER = 3
_MAX_CHARACTERS = 100_000


class FormulaVariable(NamedTuple):
    """A variable of a formula. The polynomial is in its distance, or that of its log, from `origin`."""

    symbol: str
    is_logarithmic: bool
    origin: float
    coefficient_count: int


def takes_logarithm(formula: str, symbol: str) -> bool:
    return re.search(rf"\bln\(\s*{re.escape(symbol)}\s*\)", formula) is not None


def parse_formula(formula: str, variables: Sequence[FormulaVariable], as_logarithm: bool) -> Array:
    """Return a formula's coefficients, with an axis of powers for each variable, or raise ValueError.

    With `as_logarithm`, the formula is a relativity such as `0.9 * exp(...)`, and the polynomial is its log.
    """
    if len(formula) > _MAX_CHARACTERS:
        raise ValueError("it is too long")
    # A column may be named like a word of Python, so each symbol is replaced before the text is parsed.
    names = {variable.symbol: f"_{position}" for position, variable in enumerate(variables)}
    text = re.sub(r"(?<![\w.])[A-Za-z]\w*", lambda match: names.get(match[0], match[0]), formula).replace("^", "**")
    parser = _PolynomialParser(variables)
    try:
        node = ast.parse(text.strip(), mode="eval").body
        polynomial = parser.logarithm(node) if as_logarithm else parser.polynomial(node)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError("it is not arithmetic") from None
    coefficients = np.zeros([variable.coefficient_count for variable in variables])
    for powers, coefficient in polynomial.items():
        if np.any(np.array(powers) >= coefficients.shape) or not math.isfinite(coefficient):
            raise ValueError("it has a higher power than the exported formula, or too large a number")
        coefficients[powers] = coefficient
    return coefficients


class _PolynomialParser:
    """A converter of a syntax tree into a polynomial, in which the variables are named _0, _1 and so on."""

    def __init__(self, variables: Sequence[FormulaVariable]) -> None:
        self._variables = variables
        self._constant_powers = (0,) * len(variables)

    def logarithm(self, node: ast.expr) -> _Polynomial:
        """Return the log of a product of positive numbers and exponentials."""
        match node:
            case ast.BinOp(left, ast.Mult(), right):
                return _sum(self.logarithm(left), self.logarithm(right))
            case ast.Call(ast.Name("exp"), [exponent], []):
                return self.polynomial(exponent)
            case ast.Constant(int() | float() as number) if number > 0:
                return {self._constant_powers: math.log(number)}
        raise ValueError("it should be exp(...), which a positive number may multiply")

    def polynomial(self, node: ast.expr) -> _Polynomial:
        """Return the polynomial of a sum or a product of numbers, variables and their whole powers."""
        match node:
            case ast.Constant(int() | float() as number):
                return {self._constant_powers: float(number)}
            case ast.Name(name):
                return self._variable(name, is_logarithmic=False)
            case ast.Call(ast.Name("ln"), [ast.Name(name)], []):
                return self._variable(name, is_logarithmic=True)
            case ast.UnaryOp(ast.USub(), operand):
                return _negated(self.polynomial(operand))
            case ast.BinOp(left, ast.Add(), right):
                return _sum(self.polynomial(left), self.polynomial(right))
            case ast.BinOp(left, ast.Sub(), right):
                return _sum(self.polynomial(left), _negated(self.polynomial(right)))
            case ast.BinOp(left, ast.Mult(), right):
                return _product(self.polynomial(left), self.polynomial(right))
            case ast.BinOp(left, ast.Pow(), ast.Constant(int() as power)) if 0 <= power <= _MAX_POWER:
                base, result = self.polynomial(left), {self._constant_powers: 1.0}
                for _ in range(power):
                    result = _product(result, base)
                return result
        raise ValueError("it should be a polynomial of the form that was exported")

    def _variable(self, name: str, is_logarithmic: bool) -> _Polynomial:
        for position, variable in enumerate(self._variables):
            if name == f"_{position}" and variable.is_logarithmic == is_logarithmic:
                powers = tuple(int(other == position) for other in range(len(self._variables)))
                return {self._constant_powers: variable.origin, powers: 1.0}
        raise ValueError("it has an unknown name, or both a variable and its log")


def _negated(polynomial: _Polynomial) -> _Polynomial:
    return {powers: -coefficient for powers, coefficient in polynomial.items()}


def _sum(first: _Polynomial, second: _Polynomial) -> _Polynomial:
    return {powers: first.get(powers, 0.0) + second.get(powers, 0.0) for powers in first | second}


def _product(first: _Polynomial, second: _Polynomial) -> _Polynomial:
    product: _Polynomial = defaultdict(float)
    for first_powers, first_coefficient in first.items():
        for second_powers, second_coefficient in second.items():
            powers = tuple(map(add, first_powers, second_powers))
            if max(powers) > _MAX_POWER:
                raise ValueError(f"it has a power above {_MAX_POWER}")
            product[powers] += first_coefficient * second_coefficient
    return product
