"""Users' own code: policies and stages. It can travel to a worker, and has a digest that changes when it does."""

from dmimo_gym.own_code.code import Code, is_reference, name_of
from dmimo_gym.own_code.sources import importable, is_users_own

__all__ = ["Code", "importable", "is_reference", "is_users_own", "name_of"]
