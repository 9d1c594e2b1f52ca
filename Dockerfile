FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml requirements.lock README.md ./
COPY app app
COPY migrations migrations
RUN python -m venv /opt/unitrec \
    && /opt/unitrec/bin/pip install --no-cache-dir --constraint requirements.lock ".[dask]"

FROM python:3.13-slim
RUN useradd --uid 10001 --create-home unitrec && install -d -o unitrec -g unitrec /data
COPY --from=build /opt/unitrec /opt/unitrec
ENV PATH=/opt/unitrec/bin:$PATH UNITREC_DATABASE_URL=sqlite:////data/unitrec.db
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --start-period=30s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
CMD ["unitrec", "serve", "--host", "0.0.0.0"]
