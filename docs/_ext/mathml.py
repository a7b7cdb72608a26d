"""Typeset mathematics as MathML at build time, so that a page needs no script and no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

logger = logging.getLogger(__name__)

# Browsers space a bar or a slash as they would a relation, which tears an absolute value apart.
TIGHT_OPERATOR = re.compile(r"<mo(?=[^>]*>[|/]</mo>)")


def visit_math(translator, node):
    is_block = isinstance(node, nodes.math_block)
    try:
        markup = tex2mathml(" ".join(node.astext().split()), as_block=is_block)
    except MathError as error:
        logger.warning("cannot typeset %r: %s", node.astext(), error, location=node)
    else:
        markup = TIGHT_OPERATOR.sub('<mo lspace="0" rspace="0"', markup)
        translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_math, None), (visit_math, None))
    return {"parallel_read_safe": True}
