"""The flag ``--cloud-role``, which masters and workers share."""

from __future__ import annotations

import argparse
import os
from typing import Any

from coded_runtime.store.sources.urls import CLOUD_ROLE


class _AllowCloudRole(argparse.Action):
    """It sets a variable of the environment, which a local pool's workers then inherit."""

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        os.environ[CLOUD_ROLE] = "1"


def add_cloud_role_flag(group: argparse._ActionsContainer) -> None:
    about = "without keys for S3, ask the cloud's metadata address for this host's own"
    group.add_argument("--cloud-role", action=_AllowCloudRole, nargs=0, help=about)
