"""Bounds on a .mod file, far above real ones, past which it is refused."""

CHARACTERS = 2_000_000
"""Of a file, of the text after macro expansion, and of a macro string."""
MACRO_STEPS = 500_000
"""Lines, loop iterations and operations that the macro processor may work through."""
INCLUDE_DEPTH = 32
NESTING = 100
"""Of macro directives, of macro expressions and calls, and of an equation's operations."""
EQUATION_SIZE = 200_000
"""Operations in one equation, with its `#` variables written out."""
VARIABLES = 2_000
"""With the auxiliary ones."""
OFFSET = 200
"""The longest lead or lag."""
