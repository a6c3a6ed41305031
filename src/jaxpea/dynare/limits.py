"""Bounds on a .mod file, far above real ones, past which it is refused."""

CHARACTERS = 2_000_000
"""Of a file, of the text after macro expansion, and of a macro string."""
MACRO_STEPS = 500_000
"""Lines, loop iterations and operations that the macro processor may work through."""
INCLUDE_DEPTH = 32
NESTING = 100
"""Of macro directives, of macro expressions and calls, and of an equation's operations."""
EQUATION_SIZE = 200_000
"""Distinct operations in one equation, and terms in one sum with its `#` variables written out."""
VARIABLES = 2_000
"""With the auxiliary ones."""
OFFSET = 200
"""The longest lead or lag."""
MATLAB_STEPS = 1_500_000
"""Statements and operations. One on a large array, or on a formula, counts as several."""
MATLAB_LOOP_STEPS = 300_000
"""Of one loop or recursion, unless it has a known length that fits `MATLAB_STEPS`."""
MATLAB_DEPTH = 40
"""Of calls and scripts within each other."""
MATLAB_ARRAY = 10_000_000
"""Entries of an array, or characters of a text."""
MATLAB_MEMORY = 50_000_000
"""Entries of all the large arrays that exist at once."""
FORMULA_SIZE = 10_000
"""Operations behind one value. A larger formula is kept as a number."""
