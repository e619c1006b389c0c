"""Django on PostgreSQL. With POOL set it uses Django's pool, and otherwise one lasting connection a process."""

import os

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.http import HttpResponse
from django.urls import path

keeping = {"OPTIONS": {"pool": True}} if os.environ.get("POOL") else {"CONN_MAX_AGE": None}
where = {"HOST": "127.0.0.1", "PORT": os.environ["DATABASE_PORT"], "NAME": "postgres", "USER": os.environ["ROLE"]}
database = {"ENGINE": "django.db.backends.postgresql", **where, **keeping}
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], DATABASES={"default": database})


def query(_, sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
    return HttpResponse("ok")


urlpatterns = [
    path("", lambda _: HttpResponse("ok")),
    path("stock", query, {"sql": "select * from stock"}),
    path("slow", query, {"sql": "select pg_sleep(0.05)"}),
]
app = get_wsgi_application()
