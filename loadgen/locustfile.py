"""Sizewise's locustfile. To start one of your own, copy it and override `OpenLoopUser.request`."""

from sizewise.loadgen import locustuser


class SizewiseUser(locustuser.OpenLoopUser):
    """Poisson arrivals at --rate a second in all, however many users there are."""
