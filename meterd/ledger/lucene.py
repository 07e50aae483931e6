"""luqum's parser, imported so that it writes nothing.

From Python 3.13 on, ply finds luqum's tables outdated. It would write new ones into the installed
package, where another process may read half of them, and would complain on stderr.
"""

from functools import partial

from ply import yacc

__all__ = ["lexer", "parse"]

_build = yacc.yacc
yacc.yacc = partial(_build, write_tables=False, debug=False, errorlog=yacc.NullLogger())
try:
    from luqum.parser import lexer, parse
finally:
    yacc.yacc = _build
