import jax
import numpy as np
import pytest
from economies import approx

import jaxpea as pea
from jaxpea.equilibrium.names import Values


def test_frames_hold_the_closed_forms_and_give_latex(growth):
    model = pea.models.growth()
    rule, moments = pea.linearize(model).to_pandas(), growth.moments().to_pandas()
    assert rule.loc["z", ["z(-1)", "e"]].tolist() == approx([0.95, 0.01])
    assert moments.loc["z", "std"] == approx(0.01 / (1 - 0.95**2) ** 0.5)
    assert model.to_pandas().loc["beta", "value"] == 0.99
    assert r"marginal\_value &" in growth.accuracy().to_pandas().to_latex(escape=True)


def test_values_have_a_row_for_each_period_or_else_for_each_name():
    paths = Values(c=np.arange(100.0), k=np.arange(200.0).reshape(100, 2))
    assert paths.to_pandas().loc[3].to_dict() == {"c": 3, "k[0]": 6, "k[1]": 7}
    assert len(str(paths).splitlines()) == 12 and str(paths).endswith("199")
    state = Values(c=1.0, k=np.array([2.0, 3.0]))
    assert state.to_pandas()["value"].to_dict() == {"c": 1, "k[0]": 2, "k[1]": 3}


def test_labels_are_escaped_survive_storage_and_key_no_program(growth, tmp_path):
    model = pea.models.growth()
    model.labels["c"] = "<script>\x1b[2J"
    growth.save(tmp_path / "growth.npz")
    loaded = pea.load_solution(tmp_path / "growth.npz", model)
    for result in (model, loaded):
        assert "&lt;script&gt;" in result._repr_html_() and "<script>" not in result._repr_html_()
        assert "<script>" in str(result) and "\x1b" not in str(result)
    assert jax.tree.structure(loaded._law) == jax.tree.structure(growth._law)


def test_batched_traced_and_abstract_results_can_be_printed(growth):
    for result in (growth, growth.moments(), growth.accuracy()):
        batch = jax.tree.map(lambda x: np.stack([x, x]), result)
        assert batch.to_pandas().loc[1].equals(result.to_pandas()) and "lane" in str(batch)
        texts = []
        abstract = jax.eval_shape(lambda x, texts=texts: texts.append(str(x)) or x, result)
        assert all(text.startswith(type(result).__name__) for text in [*texts, str(abstract)])
        with pytest.raises(pea.InputError, match="inside jit"):
            jax.eval_shape(lambda x: x.to_pandas(), result)
