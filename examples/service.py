"""A web service that forecasts electricity demand, and learns as outcomes come.

    python examples/service.py

It listens on http://127.0.0.1:8000, and keeps its model in `service.pickle`.
"""

import pickle
from contextlib import asynccontextmanager
from pathlib import Path
from threading import Lock

import uvicorn
from fastapi import FastAPI, HTTPException
from pydantic import BaseModel, FiniteFloat
from river import compat, linear_model, tree
from sklearn.preprocessing import StandardScaler

from skagg import OnlineAggregator, OnlinePipeline
from skagg.experts import ColumnExpert

#: A crash loses at most so many outcomes, and the requests since the last save.
SAVE_EVERY = 100


class Request(BaseModel):
    id: str
    yesterday: FiniteFloat  # the demand at the same time
    temperature: FiniteFloat
    hour: FiniteFloat


class Outcome(BaseModel):
    id: str
    demand: FiniteFloat


def new_model():
    line = compat.convert_river_to_sklearn(linear_model.LinearRegression())
    return OnlineAggregator(
        [
            ("yesterday", ColumnExpert(0)),
            ("line", OnlinePipeline([("scale", StandardScaler()), ("line", line)])),
            ("tree", compat.convert_river_to_sklearn(tree.HoeffdingTreeRegressor())),
        ]
    )


def make_app(path: Path) -> FastAPI:
    # Pickle holds river's models. Load only a file that this service wrote.
    model = pickle.loads(path.read_bytes()) if path.exists() else new_model()
    saving = Lock()

    def save():
        with saving:
            draft = path.with_suffix(".tmp")
            draft.write_bytes(pickle.dumps(model))
            draft.replace(path)

    @asynccontextmanager
    async def lifespan(app):
        yield
        save()

    app = FastAPI(lifespan=lifespan)

    # FastAPI runs these on several threads. Calls on the model take turns.

    @app.post("/forecast")
    def forecast(request: Request):
        row = [request.yesterday, request.temperature, request.hour]
        try:
            return {"forecast": model.issue([row], [request.id])[0]}
        except ValueError as error:
            raise HTTPException(409, str(error)) from error

    @app.post("/outcome")
    def outcome(outcome: Outcome):
        try:
            n_learnt = model.observe([outcome.id], [outcome.demand]).n_rounds_
        except ValueError as error:
            raise HTTPException(409, str(error)) from error
        if n_learnt % SAVE_EVERY == 0:
            save()
        return {"learnt": n_learnt}

    @app.get("/errors")
    def errors():
        is_ready = getattr(model, "n_rounds_", 0)
        return model.summary().rmse.dropna().to_dict() if is_ready else {}

    return app


if __name__ == "__main__":
    uvicorn.run(make_app(Path("service.pickle")), host="127.0.0.1", port=8000)
