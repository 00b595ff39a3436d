# Run `make dist` first. The base must be Debian or Ubuntu, with a libc no older than the one that built the package.
ARG BASE=debian:stable-slim
FROM $BASE

COPY dist/*.deb /tmp/
RUN dpkg --install /tmp/testbed_*.deb && rm /tmp/testbed_*.deb \
    && mkdir /scenarios && cd /scenarios && testbed init hetero60

WORKDIR /work
ENTRYPOINT ["testbed"]
CMD ["up", "/scenarios/hetero60.yaml"]
