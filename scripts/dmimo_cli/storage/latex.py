"""Any text as LaTeX that pdflatex compiles without a further package."""

import html.entities
import re
import string
import unicodedata

# Brackets and a star would be read as an argument of the line break before them, and dashes would merge.
_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {each: f"{{{each}}}" for each in "[]*"} | {"-": "-{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
_LATEX |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"}
_LATEX |= {"–": r"\textendash{}", "—": r"\textemdash{}", "†": r"\dag{}", "’": "'{}", "…": r"\dots{}"}
_SYMBOLS = {"\N{MULTIPLICATION SIGN}": r"\times", "\N{MINUS SIGN}": "-", "±": r"\pm", "·": r"\cdot", "≈": r"\approx"}
_SYMBOLS |= {"≤": r"\le", "≥": r"\ge"}
_SYMBOLS |= {"→": r"\to", "∞": r"\infty", "°": r"{}^\circ", "²": "{}^2", "³": "{}^3", "µ": r"\mu"}
# The other Greek letters look like Latin ones, and have no command.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SYMBOLS |= {chr(html.entities.name2codepoint[name]): f"\\{name}" for name in _GREEK.split()}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def latex_text(text: str) -> str:
    composed = unicodedata.normalize("NFC", " ".join(text.split()))
    return re.sub(r"-(?=-)|[^-]", lambda match: _character(match[0]), composed)


def latex_numbers(text: str) -> str:
    text = re.sub(r"e(-\d+)", r"{\\cdot}10^{\1}", text).replace("±", r"\pm").replace(" [", r"\;[")
    return f"${text}$" if text else ""


def _character(character: str) -> str:
    """One that the standard fonts lack is given by its number in Unicode, so that two names still differ."""
    if character in _LATEX or " " <= character <= "~":
        return _LATEX.get(character, character)
    if character in _SYMBOLS:
        return f"${_SYMBOLS[character]}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter in string.ascii_letters and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
