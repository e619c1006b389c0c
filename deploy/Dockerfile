# From the repository's root: docker build -f deploy/Dockerfile -t sizewise .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY sizewise sizewise
COPY dispatcher dispatcher
COPY worker worker
COPY deploy deploy
COPY loadgen loadgen
RUN python -m venv /opt/sizewise && /opt/sizewise/bin/pip install --no-cache-dir '.[asgi,locust]'

FROM python:3.12-slim
COPY --from=build /opt/sizewise /opt/sizewise
ENV PATH=/opt/sizewise/bin:$PATH PYTHONUNBUFFERED=1
# `docker stop` kills after 10 s, and `up` drains its dispatchers and then its workers.
ENV SIZEWISE_GRACE=4s
RUN useradd --uid 10001 --create-home sizewise
USER 10001
WORKDIR /home/sizewise
EXPOSE 8080 9000 9100
ENTRYPOINT ["sizewise"]
CMD ["up", "--listen=0.0.0.0:8080", "--admin=0.0.0.0:9100"]
