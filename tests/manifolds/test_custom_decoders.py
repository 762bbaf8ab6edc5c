import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch import nn
from torch.nn import functional

import fastrom
from fastrom._onnx.derivatives import DERIVATIVES
from fastrom._onnx.graph import Graph
from fastrom_training import manifold_from_torch
from tests.helpers import affine_decoder, central_differences, curved_manifold


class Through(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.first, self.function = nn.Linear(3, 16), function

    def forward(self, z):
        return self.function(self.first(z))


def on_images(*layers):
    return nn.Sequential(nn.Unflatten(1, (4, 2, 2)), *layers)


FUNCTIONS = {
    "activations": lambda: nn.Sequential(
        nn.ELU(0.7), nn.SELU(), nn.LeakyReLU(0.2), nn.SiLU(), nn.GELU(), nn.Softplus(), nn.Tanh()
    ),
    "relu and dropout": lambda: nn.Sequential(
        nn.ReLU(), nn.Dropout(), nn.Linear(16, 9, bias=False)
    ),
    "arithmetic": lambda: lambda h: 1 - h.sin() * h.cos() / (2 + h**2) + (-h).exp() - h.abs() / 3,
    "roots": lambda: lambda h: (2 + h * h).sqrt().log().reciprocal(),
    "slices": lambda: (
        lambda h: torch.cat([h[:, 1:9:2], h[:, [0, 3]], h.detach().new_ones(h.shape[0], 2)], 1)
    ),
    "shapes": lambda: (
        lambda h: functional.pad(h.view(-1, 2, 8).transpose(1, 2), (1, 0), value=3.0).unsqueeze(1)
    ),
    "means": lambda: lambda h: h - h.mean(1, keepdim=True) + h.sum(-1, keepdim=True) ** 2,
    "more activations": lambda: nn.Sequential(
        nn.Softplus(2, 3),
        nn.Linear(16, 16),
        nn.Mish(),
        nn.PReLU(16),
        nn.GELU("tanh"),
        nn.GLU(),
        nn.Softmax(1),
    ),
    "clipping": lambda: (
        lambda h: (
            functional.hardswish(4 * h)
            + functional.celu(h, 0.5)
            + h.clamp(-0.5, 0.5)
            + torch.maximum(h, h.sin() ** 2)
        )
    ),
    "norms and pools": lambda: on_images(
        nn.ConvTranspose2d(4, 4, 3, 2),
        nn.GroupNorm(2, 4),
        nn.MaxPool2d(2, 1),
        nn.InstanceNorm2d(4, affine=True),
    ),
    "expand": lambda: lambda h: h[:, None].expand(-1, 3, -1).sum(1) + h[:, :8].repeat(1, 2),
    "broadcast sum": lambda: lambda h: (h[:, None] + torch.ones(3, 1) + h[:, None].tanh()).sum(1),
    "broadcast to a higher rank": lambda: (
        lambda h: ((h * torch.arange(3.0).view(3, 1, 1) + h.sin()) / (3 + h.cos())).transpose(0, 1)
    ),
    "broadcast before a product": lambda: (
        lambda h: (h[:, :1] + torch.arange(5.0)) @ torch.ones(5, 2)
    ),
    "layer norm": lambda: nn.LayerNorm(16),
    "convolutions": lambda: on_images(
        nn.ConvTranspose2d(4, 4, 3, 2), nn.BatchNorm2d(4), nn.ELU(), nn.Conv2d(4, 2, 3, padding=1)
    ),
    "resampling": lambda: on_images(
        nn.Upsample(scale_factor=2, mode="bilinear"),
        nn.Upsample(size=(6, 6)),
        nn.PixelShuffle(2),
        nn.AvgPool2d(2),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_torch_decoder_gets_its_exact_jacobian(name):
    torch.manual_seed(0)
    decoder, z = Through(FUNCTIONS[name]()), torch.randn(4, 3)
    manifold = manifold_from_torch(decoder, 3, initial_latent=[0.3, 0.2, 0.1])
    assert decoder.training
    decoder.eval()
    expected = [torch.func.jacfwd(lambda y: decoder(y[None]).flatten())(y).detach() for y in z]
    np.testing.assert_allclose(
        manifold.jacobian(z.numpy()), np.array(expected), atol=2e-5, rtol=1e-4
    )


def test_an_encoder_sets_the_initial_latent_state_and_layers_are_counted(burgers):
    torch.manual_seed(0)
    encoder, decoder = nn.Linear(48, 3), Through(nn.Sequential(nn.Tanh(), nn.Linear(16, 48)))
    manifold = manifold_from_torch(decoder, 3, encoder, snapshots=burgers[1])
    solution = fastrom.solve(fastrom.ReducedModel(burgers[0], manifold), (4.5, 0.02), 1e-3, 1)
    np.testing.assert_allclose(solution.latent[0], encoder.bias.detach(), atol=1e-7)
    assert [layer.flops for layer in manifold.flops()] == [2 * 16 * 4 + 16, 2 * 48 * 17]


def test_without_an_encoder_the_nearest_point_is_found():
    manifold, z = curved_manifold(12, 2), np.array([[0.3, -0.4], [0.1, 0.2]])
    np.testing.assert_allclose(manifold.encode(manifold.decode(z)), z, atol=1e-7)


def test_an_operator_without_a_rule_is_refused_by_name():
    with pytest.raises(fastrom.FastromError, match="cannot differentiate the operator 'Floor'"):
        manifold_from_torch(Through(torch.floor), 3)


def test_older_opsets_and_a_missing_batch_axis_are_accepted(tmp_path):
    graph, weight = Graph(np.float32, opset=13), np.arange(8.0).reshape(2, 4) / 8
    value = graph.op("Tanh", graph.op("MatMul", "z", graph.constant(weight)))
    onnx.save(graph.model({"z": [2]}, {"x": (value, [4])}), tmp_path / "old.onnx")
    np.testing.assert_allclose(
        fastrom.manifold_from_onnx(tmp_path / "old.onnx").jacobian([0, 0]), weight.T
    )


def test_the_exported_graph_is_standard_and_complete(tmp_path, rng):
    manifold, z = curved_manifold(12, 3), rng.normal(size=(2, 3))
    manifold.export_onnx(tmp_path / "decoder.onnx")
    onnx.checker.check_model(tmp_path / "decoder.onnx", full_check=True)
    session = onnxruntime.InferenceSession(
        tmp_path / "decoder.onnx", providers=["CPUExecutionProvider"]
    )
    value, jacobian = session.run(["value", "jacobian"], {"latent": z})
    np.testing.assert_allclose(value, manifold.decode(z))
    np.testing.assert_allclose(
        jacobian[1], central_differences(manifold.decode, z[1], 1e-6), atol=1e-8
    )


def test_bad_onnx_files_are_refused(tmp_path):
    path, decoder = tmp_path / "decoder.onnx", affine_decoder(np.eye(40, 2))
    path.write_bytes(decoder.SerializeToString()[:200])
    with pytest.raises(fastrom.FastromError, match="truncated, corrupted or not an ONNX model"):
        fastrom.manifold_from_onnx(path)
    onnx.save(decoder, path, save_as_external_data=True, size_threshold=0)
    with pytest.raises(fastrom.FastromError, match="external data"):
        fastrom.manifold_from_onnx(path)
    decoder = affine_decoder(np.eye(40, 2))
    decoder.graph.initializer[0].dims[0] = 10**12
    with pytest.raises(fastrom.FastromError, match="max_bytes"):
        fastrom.manifold_from_onnx(decoder)


def test_the_check_sees_a_mistake_in_a_small_output(monkeypatch):
    monkeypatch.setitem(DERIVATIVES, "Sin", lambda g, x, y, a: g.op("Mul", g.op("Cos", x), 1.05))
    with pytest.raises(fastrom.InputError, match="disagrees with finite differences"):
        manifold_from_torch(Through(lambda h: torch.cat([h[:, :1].sin(), 1e3 * h], 1)), 3)


def test_the_advice_on_external_data_works(tmp_path):
    onnx.save(
        affine_decoder(np.eye(40, 2)),
        tmp_path / "d.onnx",
        save_as_external_data=True,
        size_threshold=100,
    )
    with pytest.raises(fastrom.InputError, match=r"pass onnx.load\(path\)"):
        fastrom.manifold_from_onnx(tmp_path / "d.onnx")
    assert fastrom.manifold_from_onnx(onnx.load(tmp_path / "d.onnx")).dim == 2
