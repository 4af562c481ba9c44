"""What every test shares."""

import os

import pytest

if os.environ.get("PYTEST_XDIST_WORKER"):  # each has one core, and so do the commands that it starts
    os.environ["OMP_NUM_THREADS"] = "1"

pytest.register_assert_rewrite("corpora", "short_runs")


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """In place of the user's own, for kernels and tokens. All of xdist's workers share it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "cache"
    folder.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QUARTET_CACHE", str(folder))
        yield folder


@pytest.fixture
def refusal(capsys):
    """Calls a script that must fail, and returns its one line of explanation."""

    def call(function, *arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit:
            function(*arguments)
        assert exit.value.code not in (0, None)
        message = exit.value.code if isinstance(exit.value.code, str) else capsys.readouterr().err.strip()
        assert message.startswith("error: ") and "\n" not in message
        return message

    return call
