FROM sizewise:0.4.0
USER root
COPY requirements.txt .
RUN pip install --no-cache-dir -r requirements.txt
USER 10001
COPY . .
CMD ["up", "--wsgi=app:app", "--listen=0.0.0.0:8080", "--admin=0.0.0.0:9100"]
