# The example app of web.yaml. For your own app, only the COPY matters: it brings `stickler wait`.
FROM python:3-slim
COPY --from=stickler:0.2.0 /usr/local/bin/stickler /usr/local/bin/stickler
USER 65532:65532
STOPSIGNAL SIGINT
CMD ["python3", "-m", "http.server", "--directory", "/usr/share/doc", "8000"]
