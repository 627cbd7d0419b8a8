"""Tables: of one run, and of a sweep for the terminal and for LaTeX."""

import re
from typing import Any

from mimo_torch.harness.files.results import Result
from mimo_torch.harness.reports.labels import Labels

Row = dict[str, Any]

_COLUMNS = {
    "required_snr_db": ".1f",
    **dict.fromkeys(("snr_70_db", "snr_70_db_low", "snr_70_db_high", "margin_db"), ".2f"),
    "throughput": ".3f",
    **dict.fromkeys(("nmse_db", "nmse_db_low", "nmse_db_high"), ".2f"),
    **dict.fromkeys(("gain_db", "gain_db_low", "gain_db_high", "tracking_gain_db"), ".2f"),
    "nmse_ratio": ".3f",
    "sum_rate": ".2f",
    "ber": ".2e",
    "bler": ".3f",
    "success_rate": ".2f",
    "doubtful_rate": ".2f",
    "seconds_per_array": ".4f",
}
_EXACT = "-3000.00"  # the dB that an error of zero is stored as
_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}"}

# A line is shown if the run has the figure that it is listed under.
_LINES = {
    "trials": "algorithm         {algo}, {trials} trials",
    "nmse_db": "NMSE              {nmse_db:.2f} dB (95%: {nmse_db_low:.2f} to {nmse_db_high:.2f}), "
    "median {nmse_median_db:.2f} dB",
    "user_nmse_median_db": "NMSE of a user    median {user_nmse_median_db:.2f} dB, "
    "90% below {user_nmse_p90_db:.2f} dB",
    "records": "records           {records}, and {skipped_records} skipped for having no path",
    "ber": "BER               {ber:.3e} (known channel: {ber_known_channel:.3e})",
    "bler": "block errors      {bler:.4f} (95%: {bler_low:.4f} to {bler_high:.4f})",
    "throughput": "throughput        {throughput:.3f} of the highest "
    "(95%: {throughput_low:.3f} to {throughput_high:.3f}); 0.7 is required at {required_snr_db} dB",
    "snr_70_db": "SNR for 70%       {snr_70_db:.2f} dB "
    "(95%: {snr_70_db_low:.2f} to {snr_70_db_high:.2f}); {required_snr_db} dB is required",
    "tracking_gain_db": "gain of tracking  {tracking_gain_db:.2f} dB "
    "(95%: {tracking_gain_db_low:.2f} to {tracking_gain_db_high:.2f})",
    "nmse_ratio": "NMSE as a ratio   {nmse_ratio:.3f} "
    "(95%: {nmse_ratio_low:.3f} to {nmse_ratio_high:.3f})",
    "sum_rate": "sum rate          {sum_rate:.2f} bit/s/Hz",
    "success_rate": "success           {success_rate:.1%} of arrays, "
    "{success_rate_antenna:.1%} of antennas",
    "doubtful_rate": "doubtful          {doubtful_rate:.1%} of estimates",
    "bits_per_antenna": "sent per antenna  {bits_per_antenna:,.0f} bits",
    "seconds_per_array": "time per array    {seconds_per_array:.4f} s",
}


def run_table(result: Result) -> str:
    template = "\n".join(line for key, line in _LINES.items() if key in result.metrics)
    return template.format(algo=result.config["algo"]["name"], **result.metrics)


def sweep_table(rows: list[Row], swept: list[str]) -> str:
    formats = dict.fromkeys(swept, "") | _formats(rows)
    cells = [list(formats), *([_cell(row, *column) for column in formats.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)


def latex_table(rows: list[Row], swept: list[str], labels: Labels) -> str:
    """A plain ``tabular``, which needs no package. A figure has its 95% interval beside it."""
    formats = {k: f for k, f in _formats(rows).items() if not k.endswith(("_low", "_high"))}

    def figure(row: Row, key: str) -> str:
        parts = [_cell(row, key + end, formats[key]) for end in ("", "_low", "_high")]
        value, low, high = (re.sub(r"e\+?(-?)0?(\d+)", r"\\cdot 10^{\1\2}", x) for x in parts)
        if value in ("", "exact"):
            return value
        return f"${value}$ $[{low}, {high}]$" if low and key.endswith("_db") else f"${value}$"

    def setting(row: Row, key: str) -> str:
        is_number = type(row[key]) in (int, float)
        return f"${row[key]}$" if is_number else _escaped(labels.setting(key, row[key]))

    head = [_escaped(labels.quantity(key)) for key in (*swept, *formats)]
    body = [[*(setting(row, k) for k in swept), *(figure(row, k) for k in formats)] for row in rows]
    first, *lines = (" & ".join(line) + r" \\" for line in (head, *body))
    begin = rf"\begin{{tabular}}{{{'l' * len(swept)}{'r' * len(formats)}}}"
    return "\n".join([begin, r"\hline", first, r"\hline", *lines, r"\hline", r"\end{tabular}", ""])


def _formats(rows: list[Row]) -> dict[str, str]:
    shown = {key for row in rows for key in row if key != "doubtful_rate" or row[key]}
    return {key: spec for key, spec in _COLUMNS.items() if key in shown}


def _cell(row: Row, key: str, spec: str) -> str:
    return format(row[key], spec).replace(_EXACT, "exact") if key in row else ""


def _escaped(text: str) -> str:
    """Between two dollar signs, a label is the user's own LaTeX."""
    return re.sub(
        r"\$[^$]+\$|[&%$#_{}\\~^<>|\[]",
        lambda match: match[0] if len(match[0]) > 1 else _ESCAPES.get(match[0], "\\" + match[0]),
        text,
    )
