from mrhmm_jax.speech.study.figures import plot_errors
from mrhmm_jax.speech.study.tables import Table

AWKWARD = Table(["name", "n"], [["a_b&c", "$x$"], ["<b>|", r"\end{tabular}%"]])


def test_text_stays_text_in_latex_and_markdown():
    assert AWKWARD.latex().splitlines()[4:6] == [
        r"a\_b\&c & \$x\$ \\",
        r"\textless{}b\textgreater{}\textbar{} & \textbackslash{}end\{tabular\}\% \\",
    ]
    assert AWKWARD.markdown().splitlines()[2:] == [
        r"| a\_b\&c | \$x\$ |",
        r"| \<b\>\| | \\end{tabular}% |",
    ]


def test_text_is_not_read_as_mathematics_in_a_plot(tmp_path):
    name = r"$\no_such_command$"
    row = {"label": name, "against": name, "errors": 1, "error_rate": 0.1, "interval": [0, 0.2]}
    plot_errors(
        tmp_path / "plot.png", {"corpus": {"name": name, "synthetic": False}, "rows": [row]}
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
