import shutil
import string
import subprocess

import pytest

from sosboost.engine.results.tables import Cell, Heading, TextTable, as_latex, as_plain_text

TABLE = TextTable(
    [Heading("Sigma", True), Heading("Denoiser"), Heading("PSNR", True)],
    [
        [Cell("10%"), Cell("py:a_b:f", is_name=True), Cell("30.10 ± 0.01", bold=True)],
        [Cell("5"), Cell("R&D|$", is_name=True), Cell("-")],
    ],
    "Means.",
    group_starts=[0, 1],
)


def test_latex_has_a_rule_between_groups_and_no_bare_sign():
    assert as_latex(TABLE).splitlines()[2:] == [
        r"\begin{tabular}{rlr}",
        r"\hline",
        r"Sigma & Denoiser & PSNR \\",
        r"\hline",
        r"10\% & \texttt{py:a\symbol{95}{}b:f} & \textbf{30.10 $\pm$ 0.01} \\",
        r"\hline",
        r"5 & \texttt{R\&D\symbol{124}{}\symbol{36}{}} & - \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_plain_text_is_aligned_in_any_encoding():
    assert as_plain_text(TABLE, "ascii").splitlines() == [
        "Sigma  Denoiser           PSNR",
        "  10%  py:a_b:f  30.10 +- 0.01*",
        "    5  R&D|$                 -",
        "Means. * is the best.",
    ]


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no TeX")
def test_any_name_compiles_and_reads_as_it_was_typed(tmp_path):
    signs = string.punctuation.replace("`", "").replace("'", "")  # TeX prints these two curled.
    names = {signs: signs, r"[x]\input{x}--^^M": r"[x]\input{x}--^^M", "猫\n": r"\u732b\n"}
    rows = [[Cell(name, is_name=True)] for name in names]
    (tmp_path / "t.tex").write_text(as_latex(TextTable([Heading("Name")], rows, "a\nb")), "ascii")
    paper = r"\documentclass{article}\begin{document}\input{t.tex}\end{document}"
    (tmp_path / "p.tex").write_text(paper)
    subprocess.run(["pdflatex", "-halt-on-error", "p.tex"], cwd=tmp_path, check=True, input=b"")
    text = subprocess.check_output(["pdftotext", "p.pdf", "-"], cwd=tmp_path, text=True)
    assert text.split()[1:4] == list(names.values())
