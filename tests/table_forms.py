"""Strategies for the ways in which people save a table, and in which a file gets damaged."""

from dataclasses import dataclass

from hypothesis import strategies as st


@dataclass(frozen=True)
class Form:
    encoding: str
    newline: str
    separator: str
    decimal_comma: bool
    preamble: tuple
    units: str
    case: str
    quoted: bool
    padded: bool
    trailing: bool
    empty_rows: bool
    final_newline: bool

    def write(self, names, units, rows):
        names = [getattr(name, self.case)() for name in names]
        if self.units == "row":
            table = [names, [unit or "-" for unit in units], *rows]
        else:
            labels = [self.units.format(n, unit) if unit else n for n, unit in zip(names, units, strict=True)]
            table = [labels, *rows]
        joint = self.separator + " " * self.padded
        lines = [joint.join(map(self._cell, row)) + self.separator * self.trailing for row in table]
        if self.empty_rows:
            lines[-1:-1] = ["", self.separator * 2]
            lines.append("")
        return (self.newline.join([*self.preamble, *lines]) + self.newline * self.final_newline).encode(
            self.encoding
        )

    def _cell(self, value):
        text = str(value)
        if isinstance(value, float) and self.decimal_comma:
            text = text.replace(".", ",")
        if self.quoted or self.separator in text or '"' in text:
            return '"' + text.replace('"', '""') + '"'
        return text


forms = st.builds(
    Form,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([",", ";", "\t", " "]),
    decimal_comma=st.booleans(),
    preamble=st.sampled_from(
        [
            (),
            ("Étude 12", ""),
            ("# left arm, seated, 2nd visit", "# 21.5 °C"),
            ("Exported;2024-01-05", "Gain,100"),
        ]
    ),
    units=st.sampled_from(["{} ({})", "{} [{}]", "{}({})", "row"]),
    case=st.sampled_from(["strip", "upper", "lower", "title"]),
    quoted=st.booleans(),
    padded=st.booleans(),
    trailing=st.booleans(),
    empty_rows=st.booleans(),
    final_newline=st.booleans(),
)


@st.composite
def damaged(draw, contents):
    content = draw(contents)
    intruders = st.binary(max_size=4) | st.sampled_from(
        [b'"', b"\n", b",", b";", b"1e999", b"-", b"9" * 30, b"#"]
    )
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content = content[:at] + draw(intruders) + content[at + draw(st.sampled_from([0, 1, 9, 10**6])) :]
    return content
