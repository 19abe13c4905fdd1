"""Names that say what a column holds, as "S1 TPM" and "S1.Detection Pval" do, whichever tool wrote them."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import cache

P_VALUES = "p-values"
_SIGNIFICANCE = "(detection|det|adj(usted)?)? ([pq] val(ue)?s?|p adj|fdr)|detection( p)?"
_ERRORS = (
    "(bead|array)? (std? (dev|err(or)?)|std|sd|se|sem|cv|standard (deviation|error))"
    "|(abs|present)? calls?|flags?|(avg )?n (beads|arrays)"
)
_MEASURES = (
    "(raw|read|expected|spectral|norm(ali[sz]ed)?)? counts?|(num )?reads|tpm|[fr]pkm|cpm|[mu] values?"
    "|(avg )?(beta|signal)|signal [ab]|(un)?meth(ylated)?( signal| intensity)?|cov(erage)?"
    "|(lfq )?intensity|ibaq|abundance|quantity|(peak )?(area|height)|mean|median"
)
_GAP = r"[\W_]{1,3}"


def _finder(words: str) -> re.Pattern[str]:
    """The words at either end of a name. pandas and R add .1, .2 and so on to a name that repeats."""
    words = words.replace(" ", r"[\W_]{0,3}")
    return re.compile(
        rf"(?P<alone>{words})(\.\d+)?|(?P<before>.+?){_GAP}(?P<last>{words})[)\]]?"
        rf"|(?P<first>{words})(\W?(?P<open>[(\[])|{_GAP})(?P<after>.+?)(?(open)[)\]])",
        re.IGNORECASE | re.DOTALL,
    )


_QUANTITY = _finder(f"{_SIGNIFICANCE}|{_ERRORS}|{_MEASURES}")
_IS_SIGNIFICANCE, _IS_ERROR = (
    re.compile(words.replace(" ", r"[\W_]{0,3}"), re.IGNORECASE).fullmatch
    for words in (_SIGNIFICANCE, _ERRORS)
)
_NUMBER = re.compile(r"\d+")
_LONGEST_NAME = 300

# For each quantity, the places that hold it, each with the rest of its name. "" has the names with none.
Quantities = dict[str, dict[int, str]]


def _parts(finder: re.Pattern[str], name: str) -> tuple[str, str]:
    """The quantity, and whose it is."""
    if len(name) > _LONGEST_NAME or not (found := finder.fullmatch(name)):
        return "", name
    return found["alone"] or found["last"] or found["first"], found["before"] or found["after"] or ""


def quantities_of(names: Mapping[int, str]) -> Quantities:
    found: Quantities = defaultdict(dict)
    # Most names differ only in their numbers, and the search is slow.
    has_one = cache(lambda form: bool(_parts(_QUANTITY, form)[0]))
    for at, name in names.items():
        quantity, owner = _parts(_QUANTITY, name) if has_one(_NUMBER.sub("0", name)) else ("", name)
        found[P_VALUES if _IS_SIGNIFICANCE(quantity) else quantity][at] = owner
    return dict(found)


def holding(quantity: str, names: Mapping[int, str]) -> dict[int, str]:
    """The names that begin or end with any words that the user gives, less those words."""
    finder = _finder(" ".join(map(re.escape, re.findall(r"[^\W_]+", quantity))) or "(?!)")
    parts = {at: _parts(finder, name) for at, name in names.items()}
    return {at: owner for at, (found, owner) in parts.items() if found and owner}


def paired(quantities: Quantities) -> list[str]:
    """The quantities that are given for the same two or more owners as another one is."""
    owners = {quantity: set(found.values()) for quantity, found in quantities.items()}

    def go_together(one: str, other: str) -> bool:
        if owners[one] == {""}:  # the same bare name after each owner's column
            return len(quantities[one]) > 1 and all(at - 1 in quantities[other] for at in quantities[one])
        return len(owners[one]) > 1 and owners[one] <= owners[other]

    pairs = [(one, other) for one in owners for other in owners if one and one != other]
    found = {quantity for pair in pairs if go_together(*pair) for quantity in pair}
    return [quantity for quantity in quantities if quantity in found]


def about_the_values(quantities: Quantities) -> list[str]:
    """Those that only qualify a value. SD may be a strain of rat, so an error counts only in pairs."""
    found = [quantity for quantity in paired(quantities) if _IS_ERROR(quantity)]
    found += [P_VALUES] * (P_VALUES in quantities)
    return found if len(found) < len(quantities) else []
