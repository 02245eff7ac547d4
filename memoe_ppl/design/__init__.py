"""Tables and formulas to arrays. Every check of the user's input is made here."""

from memoe_ppl.design.encoding.arrays import Design
from memoe_ppl.design.encoding.encoder import Encoder
from memoe_ppl.design.encoding.training import learn_design
from memoe_ppl.design.formulas.formula import Formula, Formulas, parse_formula
from memoe_ppl.design.formulas.inversion import Transform
from memoe_ppl.design.limits import (
    MAX_DESIGN_COLUMNS,
    MAX_EXPERTS,
    MAX_FORMULA_LENGTH,
    MAX_RANDOM_TERMS,
    check_level,
    check_size,
)
from memoe_ppl.design.tables.frames import as_table
from memoe_ppl.design.tables.packing import pack_table, unpack_table
from memoe_ppl.design.tables.reading import read_table
from memoe_ppl.design.tables.subjects import match_ids

__all__ = [
    "MAX_DESIGN_COLUMNS",
    "MAX_EXPERTS",
    "MAX_FORMULA_LENGTH",
    "MAX_RANDOM_TERMS",
    "Design",
    "Encoder",
    "Formula",
    "Formulas",
    "Transform",
    "as_table",
    "check_level",
    "check_size",
    "learn_design",
    "match_ids",
    "pack_table",
    "parse_formula",
    "read_table",
    "unpack_table",
]
