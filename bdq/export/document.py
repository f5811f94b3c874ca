"""Pieces of a LaTeX document, the diagram of a chain, and the run of pdflatex."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bdq.core.errors import Error, ModelError
from bdq.export.equations import width
from bdq.export.letters import declarations
from bdq.export.text import encoded

PACKAGES = "amsmath,amssymb,booktabs,graphicx,longtable,pgfplots"


def standalone(body: str) -> str:
    preamble = [r"\documentclass[11pt,a4paper]{article}", r"\usepackage[margin=28mm]{geometry}"]
    preamble += [rf"\usepackage{{{PACKAGES}}}", r"\pgfplotsset{compat=1.16}", *declarations(body)]
    return "\n".join([*preamble, r"\begin{document}", body, r"\end{document}"]) + "\n"


def fragment(body: str) -> str:
    return f"% In the preamble: \\usepackage{{{PACKAGES}}} \\pgfplotsset{{compat=1.16}}\n{body}\n"


def fitted(material: str) -> str:
    """The material, made smaller if it is wider than the line."""
    return rf"\resizebox{{\ifdim\width>\linewidth\linewidth\else\width\fi}}{{!}}{{{material.strip()}}}"


def figure(picture: str, caption: str, label: str) -> str:
    lines = [r"\begin{figure}[!htbp]", r"\centering", fitted(picture), rf"\caption{{{caption}}}", rf"\label{{{label}}}"]
    return "\n".join([*lines, r"\end{figure}"]) + "\n"


def chain_diagram(states: Sequence[str | None], ups: Sequence[str], downs: Sequence[str]) -> str:
    """States in a row, with rates on the arrows between neighbours. ``None`` stands for states left out."""
    lines = [r"\begin{tikzpicture}[>=stealth, state/.style={draw, circle, minimum size=10mm, inner sep=1pt}]"]
    place = 0.0
    for k, state in enumerate(states):
        style, content = ("minimum size=9mm", r"\cdots") if state is None else ("state", state)
        lines.append(rf"\node[{style}] (s{k}) at ({place:.2f},0) {{${content}$}};")
        if k < len(ups):
            place += max(1.9, 0.19 * max(width(ups[k]), width(downs[k])) + 0.5)
    for k, (up, down) in enumerate(zip(ups, downs, strict=True)):
        lines.append(rf"\draw[->] (s{k}) to[bend left=35] node[above] {{$\displaystyle {up}$}} (s{k + 1});")
        lines.append(rf"\draw[->] (s{k + 1}) to[bend left=35] node[below] {{$\displaystyle {down}$}} (s{k});")
    return "\n".join([*lines, r"\end{tikzpicture}"])


def compiled(source: str) -> bytes:
    """The PDF of a document. Two runs settle its references."""
    program = shutil.which("pdflatex")
    if program is None:
        raise Error(
            "A PDF needs pdflatex, which is not installed. Install TeX Live or MiKTeX, or ask for the .tex alone."
        )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # A virus scanner may hold a file.
        Path(folder, "report.tex").write_bytes(encoded(source))
        command = [program, "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "report.tex"]
        for _ in range(2):
            run = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
            if run.returncode:
                log = (run.stdout or run.stderr).decode("utf-8", "replace")
                complaint = log[max(log.find("\n! "), 0) :].strip().splitlines()[:4]
                raise ModelError("pdflatex could not set the report:\n    " + "\n    ".join(complaint))
        return Path(folder, "report.pdf").read_bytes()
