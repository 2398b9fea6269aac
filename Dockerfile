FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/knav && /opt/knav/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/knav /opt/knav
RUN useradd --create-home knav && install -d -o knav /results /cache
ENV PATH=/opt/knav/bin:$PATH KNAV_CACHE=/cache/tables NUMBA_CACHE_DIR=/cache/numba
USER knav
WORKDIR /results
EXPOSE 9002 5556 5558
ENTRYPOINT ["knav"]
CMD ["serve", "--host", "0.0.0.0", "--out", "/results"]
