import numpy as np
import pytest

from hdmap_gym.envs.wrappers import thermometer

torch = pytest.importorskip("torch")

from hdmap_gym.learners.soap import Soap  # noqa: E402

pytestmark = pytest.mark.train


def test_soap_comes_nearer_than_adam_to_least_squares_on_nearly_equal_features():
    features = thermometer(200, 12)
    wanted = np.sin(np.log(np.arange(1, 201)) * 2).astype(np.float32)[:, None]
    least = np.linalg.lstsq(features, wanted)[1].item()

    def error(kind):
        weights = torch.zeros(1, 12, requires_grad=True)
        optimiser = kind([weights], lr=0.1)
        for step in range(300):
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimiser.zero_grad()
            loss = (torch.tensor(features) @ weights.T - torch.tensor(wanted)).square().sum()
            loss.backward()
            optimiser.step()
        return loss.item()

    assert least < error(Soap) < error(torch.optim.Adam) / 3
