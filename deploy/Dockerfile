# From the repository's root: docker build -f deploy/Dockerfile -t sizewise .
# BASE can be any image that has Python 3.11 or later, with venv. The image holds sizewise-server; to get every
# command and Locust too, give --build-arg 'PACKAGE=.[asgi,locust]'.
ARG BASE=python:3.12-slim

FROM $BASE AS build
ARG PACKAGE=./deploy/server[asgi]
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/sizewise && /opt/sizewise/bin/pip install --no-cache-dir "$PACKAGE"

FROM $BASE
COPY --from=build /opt/sizewise /opt/sizewise
ENV PATH=/opt/sizewise/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin PYTHONUNBUFFERED=1
# `docker stop` kills after 10 s, and `up` drains its dispatchers and then its workers.
ENV SIZEWISE_GRACE=4s
RUN useradd --uid 10001 --create-home sizewise
USER 10001
WORKDIR /home/sizewise
EXPOSE 8080 9000 9100
ENTRYPOINT ["sizewise"]
CMD ["up", "--listen=0.0.0.0:8080", "--admin=0.0.0.0:9100"]
