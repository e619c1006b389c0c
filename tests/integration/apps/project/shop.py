"""A Django site in one file, behind `wsgiref.validate`, whose warnings are errors."""

import atexit
import sys
import warnings
from wsgiref.validate import WSGIWarning, validator

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path

import dispatcher
import worker
from deploy import regions


def item(request, number):
    modules = [module.__file__ for module in (worker, dispatcher, regions)]
    response = JsonResponse(
        {"url": request.build_absolute_uri(), "item": number, "field": request.POST["field"], "modules": modules}
    )
    response.set_cookie("a", "1")
    response.set_cookie("b", "2")
    return response


warnings.simplefilter("error", WSGIWarning)
atexit.register(print, "the exit handler ran", file=sys.stderr)
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"])
urlpatterns = [path("café/<int:number>", item)]
application = validator(get_wsgi_application())
