FROM python:3.12-slim
COPY . /source
RUN pip install --no-cache-dir /source && rm -r /source \
    && useradd --create-home knav && mkdir /results && chown knav /results
USER knav
WORKDIR /results
EXPOSE 9002 5556
ENTRYPOINT ["knav"]
CMD ["serve", "--host", "0.0.0.0", "--out", "/results"]
